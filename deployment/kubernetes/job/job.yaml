apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bsde-job
  annotations:
    cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
spec:
  job:
    # The operator does not replace this pod. Where nodes may be preempted, use ../batch.
    spec:
      # The operator frees the cluster only when this pod ends, which a pod that restarts on bad input never does.
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: coordinator
          image: bsde-pipeline
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          # The shell is the pod's first process, so it must pass signals on.
          # Each attempt resumes. Exit code 3 is a finished run with a warning, and 2 is bad input: neither would change.
          args:
            - sh
            - -c
            - |
              trap 'kill -TERM $!; wait; exit 130' TERM INT HUP
              for attempt in 1 2 3 4 5; do
                bsde solve /problem/problem.toml --store /results/solution.zarr --scheduler "$DASK_SCHEDULER_ADDRESS" &
                wait $!
                case $? in 0|3) exit 0;; 2) exit 2;; esac
                sleep $attempt &
                wait $!
              done
              exit 1
          volumeMounts:
            - {name: problem, mountPath: /problem, readOnly: true}
            - {name: results, mountPath: /results, subPath: bsde-problem}
          resources:
            requests: {cpu: "1", memory: "2Gi"}
      volumes:
        - name: problem
          configMap: {name: bsde-problem}
        - name: results
          persistentVolumeClaim: {claimName: bsde-results}
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: scheduler
              image: bsde-pipeline
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: "2Gi"}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: bsde-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 8
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: worker
              image: bsde-pipeline
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              # Keep --memory-limit at the limit below. Without it, Dask divides that limit by the node's cores.
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 1GiB]
              resources:
                requests: {cpu: "1", memory: "1Gi"}
                limits: {cpu: "1", memory: "1Gi"}
---
# The operator overlooks a runner that is evicted, and would keep its workers. So a node's drain waits for the run.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bsde-job
spec:
  minAvailable: 1
  selector:
    matchLabels:
      dask.org/cluster-name: bsde-job
      dask.org/component: job-runner
---
# Only the coordinator writes the store, so one node's access is enough.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: bsde-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: "10Gi"}
