# Alert rules. After a change, run `promtool test rules relayd-alerts.test.yml`.
# Loss on a link is what relayd is for, and the drop reasons `dependent` and `late` are normal: none alerts.
groups:
  - name: relayd
    rules:
      - alert: RelaydDown
        expr: up{job="relayd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; see `systemctl status 'relayd@*'` on its host"

      - alert: RelaydRestarting
        expr: changes(process_start_time_seconds{job="relayd"}[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting; its journal says why"

      - alert: RelaydReloadRefused
        expr: relayd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config file and runs on older settings"

      - alert: RelaydWrongKey
        expr: rate(relayd_packets_dropped_total{reason="wrong_key"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets {{ $labels.direction }} packets that none of its keys open"

      # A return link falls silent whenever its peer leaves, and an idle link keeps its last state.
      - alert: RelaydLinkSilent
        expr: |
          relayd_link_silent{direction="forward", one_way!="true"} == 1
          and rate(relayd_sent_bytes_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is sending, and hears nothing from the next node"

      - alert: RelaydLinkVeryLossy
        expr: |
          relayd_link_loss_ratio > 0.5
          and relayd_link_reporting == 1
          and rate(relayd_packets_sent_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.direction }} link of {{ $labels.instance }} loses {{ $value | humanizePercentage }}"

      - alert: RelaydOverloaded
        expr: |
          sum by (job, instance, reason) (
            rate(relayd_packets_dropped_total{reason=~"socket_overflow|queue_full|expired|memory"}[2m])
          )
          > on (job, instance) group_left
          0.05 * sum by (job, instance) (rate(relayd_packets_received_total[2m]) + rate(relayd_packets_sent_total[2m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops over 5% of its packets as {{ $labels.reason }}"

      - alert: RelaydTableFull
        expr: sum by (job, instance, reason) (rate(relayd_packets_dropped_total{reason=~"too_many_.*"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns newcomers away: {{ $labels.reason }}"

      - alert: RelaydTunnelLosing
        expr: |
          rate(relayd_datagrams_lost_total[2m])
          / (rate(relayd_datagrams_lost_total[2m]) + rate(relayd_datagrams_delivered_total[2m]))
          > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The tunnel to {{ $labels.instance }} loses {{ $value | humanizePercentage }} of its datagrams"

      - alert: RelaydFarEndDown
        expr: relayd_answering_hops{one_way!="true"} and relayd_far_end_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The far end of {{ $labels.instance }} does not answer; {{ $value }} hops do. Its journal says more"

      - alert: RelaydPathDown
        expr: relayd_path_up == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }} does not answer"

      - alert: RelaydFileFailed
        expr: increase(relayd_files_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A file failed at {{ $labels.instance }}; its journal says why"
