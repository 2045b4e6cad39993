# A Prometheus configuration for one gfsfs cluster. Give each cluster a `cluster` label of its own.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: gfsfs
    scrape_interval: 15s
    # Servers that listen beyond loopback speak TLS. Take these lines out for a cluster with
    # `tls: off`. The authority is the certificate at the end of any credentials file.
    scheme: https
    tls_config:
      ca_file: /etc/prometheus/gfsfs-ca.pem
    static_configs:
      - labels: {cluster: main}
        targets:
          - meta1:7700 # every master, standbys too
          - store1:7701 # every chunkserver
          - store2:7701
          - store3:7701

  # Mounts with -o metrics=http://0.0.0.0:7702
  - job_name: gfsfs-mounts
    scrape_interval: 15s
    static_configs:
      - labels: {cluster: main}
        targets:
          - client1:7702
