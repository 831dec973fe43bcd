apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ringcache
  labels:
    app.kubernetes.io/name: ringcache
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ringcache
  policyTypes: [Ingress]
  ingress:
    # Only nodes reach the peer port.
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ringcache
      ports:
        - { port: 7401, protocol: TCP }
    # Clients: the pods of this namespace, and of those that are labelled so.
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              ringcache-client: "true"
      ports:
        - { port: 7400, protocol: TCP }
        - { port: 6379, protocol: TCP }
        - { port: 6380, protocol: TCP }
    # Metrics and the dashboard.
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - { port: 7402, protocol: TCP }
