apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringcache
  labels:
    app.kubernetes.io/name: ringcache
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ringcache
