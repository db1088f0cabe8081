# A scheduler, eight workers and one job, with the rasters on S3. Replace the image with one that
# has tiled_nlgmm[s3], put AWS_ACCESS_KEY_ID and the like in the secret "rasters", then:
#
#   kubectl apply -f kubernetes.yaml
#
# The scheduler and workers listen on the pod's eth0, and run any code that they are sent. So the
# service has no outside address, and the policy admits only these pods; it needs a network plugin
# that enforces policies. For the dashboard: kubectl port-forward deploy/nlgmm-scheduler 8787
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: nlgmm}
spec:
  podSelector: {matchLabels: {app: nlgmm}}
  ingress:
    - from: [{podSelector: {matchLabels: {app: nlgmm}}}]
---
apiVersion: v1
kind: Service
metadata: {name: nlgmm-scheduler}
spec:
  type: ClusterIP
  selector: {app: nlgmm, role: scheduler}
  ports: [{port: 8786}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: nlgmm-scheduler}
spec:
  selector: {matchLabels: {app: nlgmm, role: scheduler}}
  template:
    metadata: {labels: {app: nlgmm, role: scheduler}}
    spec:
      containers:
        - name: scheduler
          image: your-registry/tiled-nlgmm
          command: [dask, scheduler, --interface, eth0, --dashboard-address, "127.0.0.1:8787"]
          resources: {requests: {cpu: "1", memory: 1Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: nlgmm-workers}
spec:
  replicas: 8
  selector: {matchLabels: {app: nlgmm, role: worker}}
  template:
    metadata: {labels: {app: nlgmm, role: worker}}
    spec:
      containers:
        - name: worker
          image: your-registry/tiled-nlgmm
          command: [dask, worker, "tcp://nlgmm-scheduler:8786", --interface, eth0]
          args: [--nthreads, "1", --memory-limit, 2GiB, --dashboard-address, "127.0.0.1:0"]
          envFrom: [{secretRef: {name: rasters}}]
          resources: {requests: {cpu: "1", memory: 2Gi}, limits: {memory: 2Gi}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: nlgmm-restore}
spec:
  backoffLimit: 8  # each try resumes the last
  template:
    metadata: {labels: {app: nlgmm, role: client}}
    spec:
      restartPolicy: Never
      containers:
        - name: client
          image: your-registry/tiled-nlgmm
          command: [tiled-nlgmm, restore, "s3://rasters/in.zarr", "s3://rasters/out.zarr"]
          args: [--scheduler, "tcp://nlgmm-scheduler:8786", --resume]
          envFrom: [{secretRef: {name: rasters}}]
          resources: {requests: {cpu: 500m, memory: 1Gi}}
