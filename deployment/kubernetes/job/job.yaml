apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bsde-job
spec:
  job:
    spec:
      # A restart runs the same command on the same store, and so resumes.
      restartPolicy: OnFailure
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: coordinator
          image: bsde-pipeline
          # Exit code 3 is a finished run with a warning, which a restart would not change.
          args:
            - sh
            - -c
            - bsde solve /problem/problem.toml --store /results/solution.zarr --scheduler "$DASK_SCHEDULER_ADDRESS" || [ $? -eq 3 ]
          volumeMounts:
            - {name: problem, mountPath: /problem, readOnly: true}
            - {name: results, mountPath: /results}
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
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          containers:
            - name: scheduler
              image: bsde-pipeline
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
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          containers:
            - name: worker
              image: bsde-pipeline
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1"]
              resources:
                requests: {cpu: "1", memory: "1Gi"}
                limits: {memory: "1Gi"}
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
