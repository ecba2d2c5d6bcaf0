# One ephemeral host: kubectl create -f pod.yaml. It has not been run on a cluster.
apiVersion: v1
kind: Pod
metadata:
  generateName: gt-ephemeral-
  labels:
    app: gt-ephemeral
spec:
  restartPolicy: Never
  # The drain, and 30 s in which to give back what has not finished.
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
      # GITHUB_TOKEN, and the agent CLI's key.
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
