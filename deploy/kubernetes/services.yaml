# Gives each pod its name, by which nodes and cluster-aware clients reach it.
apiVersion: v1
kind: Service
metadata:
  name: ringcache-nodes
  labels:
    app.kubernetes.io/name: ringcache
spec:
  clusterIP: None
  # Pods have to find each other to become ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: ringcache
  ports:
    - { name: grpc, port: 7400, targetPort: grpc }
    - { name: peer, port: 7401, targetPort: peer }
    - { name: http, port: 7402, targetPort: http }
    - { name: redis-cluster, port: 6380, targetPort: redis-cluster }
---
# What clients are given. It leads to any pod that is ready.
apiVersion: v1
kind: Service
metadata:
  name: ringcache
  labels:
    app.kubernetes.io/name: ringcache
spec:
  selector:
    app.kubernetes.io/name: ringcache
  ports:
    - { name: grpc, port: 7400, targetPort: grpc }
    - { name: http, port: 7402, targetPort: http }
    - { name: redis, port: 6379, targetPort: redis }
    - { name: redis-cluster, port: 6380, targetPort: redis-cluster }
