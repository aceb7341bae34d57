# The service and Mosquitto. docs/guides/deployment.md says how to create their secrets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: streamsvc
resources:
  - ../../config
  - ../../mosquitto
  - streamsvc.yaml
  - mosquitto.yaml
