apiVersion: 1
providers:
  - name: rangewatch
    folder: rangewatch
    type: file
    options:
      # Copy the files of dashboards/ here.
      path: /var/lib/grafana/dashboards/rangewatch
