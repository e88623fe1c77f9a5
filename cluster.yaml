# An autoscaling Ray cluster on AWS, for `ray up cluster.yaml`. docs/cluster.md explains it.
# It is checked against Ray's schema, but has not been launched. Fill in the lines marked EDIT.

cluster_name: equipoise
# `ray up` sends the token in ~/.ray/auth_token to the nodes, and makes one if there is none.
auth_mode: token
max_workers: 36
upscaling_speed: 4.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2 # EDIT: the region of your bucket.
  # Spot instances cannot be stopped and kept.
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # No CPUs for tasks: they would compete with the drivers, whose loss ends a job.
    resources: { CPU: 0 }
    node_config:
      InstanceType: m6i.2xlarge
      # EDIT: a recent Ubuntu with NVIDIA's drivers, such as AWS's Deep Learning Base AMI.
      # Ray's default, Ubuntu 18.04, is too old for current wheels of torch.
      ImageId: &image ami-EDIT
      # EDIT: a profile that may use your bucket, manage instances and pass the workers' role.
      IamInstanceProfile: { Name: equipoise-head }
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: { VolumeSize: 300, VolumeType: gp3 }

  # Curation. A pre-empted node costs only the tasks that it was running.
  cpu:
    # One stays up, so that a job can check a worker's access to its data before more are started.
    min_workers: 1
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: *image
      InstanceMarketOptions: { MarketType: spot }
      # EDIT: a profile that may use your bucket.
      IamInstanceProfile: &worker_profile { Name: equipoise-worker }
      BlockDeviceMappings: *disk

  # Embedding and training. On demand, because losing one training worker restarts them all.
  gpu:
    min_workers: 0
    max_workers: 4
    # No CPUs for tasks: once the spot nodes were all up, curation would start these for theirs.
    resources: { CPU: 0 }
    node_config:
      InstanceType: g5.4xlarge
      ImageId: *image
      IamInstanceProfile: *worker_profile
      BlockDeviceMappings: *disk

# EDIT: the wheel that `python -m build --wheel` makes. It gives the nodes their dependencies;
# `equipoise submit` sends the code itself with every job.
file_mounts:
  ~/wheels/equipoise-0.3.0-py3-none-any.whl: dist/equipoise-0.3.0-py3-none-any.whl

# Ray lets a node join only with the head's very versions of Python and Ray. Workers are set up
# hours or weeks after the head, so both are pinned; uv supplies that Python on any image.
setup_commands:
  - test -x ~/.local/bin/uv || curl -LsSf https://astral.sh/uv/install.sh | sh
  - test -d ~/venv || ~/.local/bin/uv venv --python 3.11.13 ~/venv
  # To install from git, drop file_mounts and name "equipoise[s3,train] @ git+YOUR_URL" instead.
  - >-
    ~/.local/bin/uv pip install --python ~/venv boto3 ray==2.61.0
    "equipoise[s3,train] @ file://$HOME/wheels/equipoise-0.3.0-py3-none-any.whl"
  - grep -q venv/bin/activate ~/.bashrc || echo 'source ~/venv/bin/activate' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# Equipoise asks the instance metadata service for credentials only when told to, as it is here.
# The dashboard, which is also the job server, listens on loopback: reach it with `ray dashboard`.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; AWS_EC2_METADATA_DISABLED=false
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; AWS_EC2_METADATA_DISABLED=false
    ray start --address=$RAY_HEAD_IP:6379
