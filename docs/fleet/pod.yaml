# One ephemeral fleet host, which exits when it is idle (see docs/fleet.md). This manifest has not been run on a cluster.
# Start one with: kubectl create -f pod.yaml
apiVersion: v1
kind: Pod
metadata:
  generateName: gt-ephemeral-
  labels:
    app: gt-ephemeral
spec:
  restartPolicy: Never
  # The drain timeout below (5 min), plus 30 s for the host to give back its unfinished jobs.
  terminationGracePeriodSeconds: 330
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
  containers:
    - name: host
      image: gt-host:latest
      args:
        - --url=tls://nats.example.com:4222
        - --credentials=/etc/gt-nats/credentials
        - --drain-timeout=5m
        - --ephemeral
      # This secret holds GITHUB_TOKEN and the agent CLI's API key.
      envFrom:
        - secretRef:
            name: gt-host
      resources:
        requests:
          cpu: "4"
          memory: 8Gi
          ephemeral-storage: 10Gi
        limits:
          memory: 8Gi
      volumeMounts:
        - name: config
          mountPath: /etc/gt
          readOnly: true
        - name: nats
          mountPath: /etc/gt-nats
          readOnly: true
  volumes:
    - name: config
      configMap:
        name: gt-host
    - name: nats
      secret:
        secretName: gt-nats
