# A whole Prometheus config for the example nodes. docs/metrics.md describes what it collects.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - relayd-alerts.yml

scrape_configs:
  # The alerts and the dashboard look for this job name.
  - job_name: relayd
    static_configs:
      # Keep the nodes that you run. For one on another host, set its `metrics` to an address that
      # Prometheus can reach and strangers cannot.
      - targets:
          - 127.0.0.1:9750 # relay
          - 127.0.0.1:9751 # receive
          - 127.0.0.1:9752 # entry
          - 127.0.0.1:9753 # exit
      # No reports come back over a one-way link. This label keeps RelaydLinkSilent quiet for its node:
      # - targets: [127.0.0.1:9754]
      #   labels: {one_way: "true"}
