apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringcache
  labels:
    app.kubernetes.io/name: ringcache
spec:
  replicas: 3
  serviceName: ringcache-nodes
  # No pod is ready before the three seeds have met, so they cannot be started one by one.
  podManagementPolicy: Parallel
  updateStrategy:
    type: RollingUpdate
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: ringcache
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringcache
    spec:
      automountServiceAccountToken: false
      # They would add RINGCACHE_* variables of their own.
      enableServiceLinks: false
      # The pause before the signal, the handover, and the last snapshot.
      terminationGracePeriodSeconds: 180
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringcache
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringcache
      containers:
        - name: ringcache
          image: ringcache
          command: [ringcache]
          args:
            - --listen=0.0.0.0:7400
            - --name=$(POD_NAME)
            - --advertise=$(POD_NAME).$(NODES)
            - --seeds=ringcache-0.$(NODES):7400,ringcache-1.$(NODES):7400,ringcache-2.$(NODES):7400
            - --data-dir=/var/lib/ringcache
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: NODES
              value: ringcache-nodes.$(POD_NAMESPACE).svc
            # Empty unless the cluster copies this label from each node to its pods.
            - name: RINGCACHE_ZONE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['topology.kubernetes.io/zone']
            # cachectl reads it too, so it works in `kubectl exec`.
            - name: RINGCACHE_PASSWORD_FILE
              value: /run/secrets/ringcache/password
            - name: RINGCACHE_CLUSTER_SECRET_FILE
              value: /run/secrets/ringcache/cluster-secret
            - name: RINGCACHE_PERSISTENCE
              value: snapshot
            - name: RINGCACHE_STOP_TIMEOUT
              value: 120s
            - name: RINGCACHE_LOG_FORMAT
              value: json
          ports:
            - { name: grpc, containerPort: 7400 }
            - { name: peer, containerPort: 7401 }
            - { name: http, containerPort: 7402 }
            - { name: redis, containerPort: 6379 }
            - { name: redis-cluster, containerPort: 6380 }
          # The node takes a thread for each core of the limit, and 75% of the memory for data.
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { cpu: "2", memory: 4Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          lifecycle:
            # Time for the Service to stop sending new connections.
            preStop:
              exec:
                command: [sleep, "3"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /var/lib/ringcache }
            - { name: secrets, mountPath: /run/secrets/ringcache, readOnly: true }
      volumes:
        - name: secrets
          secret:
            secretName: ringcache
            defaultMode: 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # A snapshot of a full node, and the next while it is written.
          requests: { storage: 10Gi }
