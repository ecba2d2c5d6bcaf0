# One ephemeral fleet host, which exits when it is idle (see docs/fleet.md). No cluster has run this manifest, and its
# image has not been built.
# Start one with: kubectl create -f pod.yaml
apiVersion: v1
kind: Pod
metadata:
  generateName: gt-ephemeral-
  labels:
    app: gt-ephemeral
spec:
  restartPolicy: Never
  # The drain timeout below, plus 30 s for the host to give back its unfinished jobs. A cluster that allows less, as for
  # a spot node, kills the host first. Its step then loses its latest work and one attempt, and goes to another host
  # after `host_timeout`. On such a cluster, lower both values.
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
        - --ephemeral
      # This secret holds GITHUB_TOKEN and the agent CLI's API key.
      envFrom:
        - secretRef:
            name: gt-host
      # The host is ready while it is connected to NATS.
      readinessProbe:
        exec:
          command: [gt, fleet, ready]
        periodSeconds: 10
        timeoutSeconds: 5
      resources:
        requests:
          cpu: "4"
          memory: 8Gi
          ephemeral-storage: 2Gi
        limits:
          memory: 8Gi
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
    # The host's clones, worktrees and database. A host that has the only copy of some work leaves it in
    # /workspace/gt/kept and exits with status 1. An emptyDir would be wiped then, so this is a claim, which another pod
    # can mount. It is named POD-workspace, needs a default storage class, and is deleted along with the pod.
    - name: workspace
      ephemeral:
        volumeClaimTemplate:
          spec:
            accessModes: [ReadWriteOnce]
            resources:
              requests:
                storage: 10Gi
    # This holds town.toml and, if your town has one, mol-worker.formula.toml.
    - name: config
      configMap:
        name: gt-host
    - name: nats
      secret:
        secretName: gt-nats
