# Fleet hosts that stay running (see docs/fleet.md). This manifest has not been run on a cluster.
# Start them with: kubectl apply -f deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gt-host
spec:
  replicas: 3
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      app: gt-host
  template:
    metadata:
      labels:
        app: gt-host
    spec:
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
            - --slots=2
          # This secret holds GITHUB_TOKEN and the agent CLI's API key.
          envFrom:
            - secretRef:
                name: gt-host
          resources:
            requests:
              cpu: "1"
              memory: 4Gi
              ephemeral-storage: 10Gi
            limits:
              memory: 4Gi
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
