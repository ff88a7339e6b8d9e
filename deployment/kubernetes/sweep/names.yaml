# Kustomize adds a hash of problem.toml to the ConfigMap's name, and these fields follow it.
# So an edited problem is a new Job, with a folder of its own on the volume.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {kind: Job, path: metadata/name}
      - {kind: Job, path: spec/template/spec/containers/volumeMounts/subPath}
