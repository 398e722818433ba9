# A Ray cluster on machines that you can reach by SSH. Each needs the same versions of Python and twinopt.
# Replace the addresses, the user and the key, then see docs/running/clusters.md.
cluster_name: twinopt

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11]

auth:
  ssh_user: engineer
  ssh_private_key: ~/.ssh/id_ed25519

# Ray's own start commands begin with `ray stop`, which would also end anyone else's Ray on these machines.
head_start_ray_commands:
  # Ray 2.61's newer autoscaler did not start the workers of this provider in our test, so the older one is chosen.
  - >-
    RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
