# The Secret is not here, so that no cluster starts with a published password. docs/kubernetes.md says how to make it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - stateful-set.yaml
  - services.yaml
  - disruption-budget.yaml
  - network-policy.yaml
replicas:
  - name: ringcache
    count: 3
images:
  - name: ringcache
    newTag: 0.1.0
