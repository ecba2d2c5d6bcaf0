# Fleet hosts that stay running (see docs/fleet.md). No cluster has run this manifest, and its image has not been built.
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
      # The drain timeout below, plus 30 s for the host to give back its unfinished jobs. A cluster that allows less, as
      # for a spot node, kills the host first. Its steps then lose their latest work and one attempt, and go to another
      # host after `host_timeout`. On such a cluster, lower both values.
      terminationGracePeriodSeconds: 3630
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        # This makes the workspace writable by the image's user.
        fsGroup: 1000
      containers:
        - name: host
          # Load the image into your nodes (`kind load docker-image`, for example), or push it and give its full name.
          image: gt-host:local
          imagePullPolicy: IfNotPresent
          args:
            - --url=tls://nats.example.com:4222
            - --credentials=/etc/gt-nats/credentials
            # The default `step_limit`, so that a running step can finish. An idle host exits at once.
            - --drain-timeout=1h
            - --slots=2
          # This secret holds GITHUB_TOKEN and the agent CLI's API key.
          envFrom:
            - secretRef:
                name: gt-host
          # The host is ready while it is connected to NATS. A rollout waits for that before it stops an old host.
          readinessProbe:
            exec:
              command: [gt, fleet, ready]
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests:
              cpu: "1"
              memory: 4Gi
              ephemeral-storage: 10Gi
            limits:
              memory: 4Gi
          volumeMounts:
            - name: workspace
              mountPath: /workspace
            # Do not use subPath here, because the files would no longer follow edits of the config map.
            - name: config
              mountPath: /etc/gt
              readOnly: true
            - name: nats
              mountPath: /etc/gt-nats
              readOnly: true
      volumes:
        # The host's clones, worktrees and database. They outlast a restart of the container, but not the pod. If an
        # alert names work in /workspace/gt/kept, copy it out before you replace the pod.
        - name: workspace
          emptyDir: {}
        # This holds town.toml and, if your town has one, mol-worker.formula.toml.
        - name: config
          configMap:
            name: gt-host
        - name: nats
          secret:
            secretName: gt-nats
