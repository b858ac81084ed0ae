global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: rangewatch
    # For a server with tokens. A read-only one is enough.
    # authorization:
    #   credentials_file: /etc/rangewatch/read-token
    static_configs:
      - targets: ["127.0.0.1:7451"]
