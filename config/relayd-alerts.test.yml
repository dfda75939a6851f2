# Each alert fires for the node `bad`, and for none of the others, which come close.
rule_files: [relayd-alerts.yml]

tests:
  - name: a node is down, and not for one missed scrape or another job
    interval: 1m
    input_series:
      - {series: 'up{job="relayd", instance="bad"}', values: 1 0 0 0}
      - {series: 'up{job="relayd", instance="blip"}', values: 1 1 1 0}
      - {series: 'up{job="other", instance="other"}', values: 0 0 0 0}
    alert_rule_test:
      - alertname: RelaydDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: relayd, instance: bad}
            exp_annotations: {summary: "bad does not answer; see `systemctl status 'relayd@*'` on its host"}

  - name: a node keeps restarting, and not for one upgrade
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="relayd", instance="bad"}', values: 0+60x3}
      - {series: 'process_start_time_seconds{job="relayd", instance="upgraded"}', values: 0 0 120 120}
    alert_rule_test:
      - alertname: RelaydRestarting
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: relayd, instance: bad}
            exp_annotations: {summary: bad keeps restarting; its journal says why}

  - name: a reload stays refused
    interval: 1m
    input_series:
      - {series: 'relayd_config_last_reload_successful{instance="bad"}', values: 1 0x6}
      - {series: 'relayd_config_last_reload_successful{instance="mended"}', values: 1 0 0 1x4}
    alert_rule_test:
      - alertname: RelaydReloadRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad refused its config file and runs on older settings}

  - name: a key is wrong, and not for a stray packet
    interval: 1m
    input_series:
      - series: relayd_packets_dropped_total{instance="bad", direction="forward", reason="wrong_key"}
        values: 0+100x10
      - series: relayd_packets_dropped_total{instance="stray", direction="forward", reason="wrong_key"}
        values: 0x8 1 1
      - series: relayd_packets_dropped_total{instance="normal", direction="forward", reason="dependent"}
        values: 0+100x10
    alert_rule_test:
      - alertname: RelaydWrongKey
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, direction: forward, reason: wrong_key}
            exp_annotations: {summary: bad gets forward packets that none of its keys open}

  - name: a link is silent, and not one that is one-way, idle or leads back to a peer
    interval: 1m
    input_series:
      - {series: 'relayd_link_silent{instance="bad", direction="forward"}', values: 1x10}
      - {series: 'relayd_sent_bytes_total{instance="bad", direction="forward"}', values: 0+9000x10}
      - {series: 'relayd_link_silent{instance="diode", direction="forward", one_way="true"}', values: 1x10}
      - {series: 'relayd_sent_bytes_total{instance="diode", direction="forward", one_way="true"}', values: 0+9000x10}
      - {series: 'relayd_link_silent{instance="idle", direction="forward"}', values: 1x10}
      - {series: 'relayd_sent_bytes_total{instance="idle", direction="forward"}', values: 9000x10}
      - {series: 'relayd_link_silent{instance="left", direction="return"}', values: 1x10}
      - {series: 'relayd_sent_bytes_total{instance="left", direction="return"}', values: 0+9000x10}
    alert_rule_test:
      - alertname: RelaydLinkSilent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, direction: forward}
            exp_annotations: {summary: "bad is sending, and hears nothing from the next node"}

  - name: a link is very lossy, and not for usual, assumed or past loss
    interval: 1m
    input_series:
      - {series: 'relayd_link_loss_ratio{instance="bad", direction="forward"}', values: 0.6x15}
      - {series: 'relayd_link_reporting{instance="bad", direction="forward"}', values: 1x15}
      - {series: 'relayd_packets_sent_total{instance="bad", direction="forward"}', values: 0+100x15}
      - {series: 'relayd_link_loss_ratio{instance="usual", direction="forward"}', values: 0.3x15}
      - {series: 'relayd_link_reporting{instance="usual", direction="forward"}', values: 1x15}
      - {series: 'relayd_packets_sent_total{instance="usual", direction="forward"}', values: 0+100x15}
      - {series: 'relayd_link_loss_ratio{instance="assumed", direction="forward"}', values: 0.6x15}
      - {series: 'relayd_link_reporting{instance="assumed", direction="forward"}', values: 0x15}
      - {series: 'relayd_packets_sent_total{instance="assumed", direction="forward"}', values: 0+100x15}
      - {series: 'relayd_link_loss_ratio{instance="idle", direction="forward"}', values: 0.6x15}
      - {series: 'relayd_link_reporting{instance="idle", direction="forward"}', values: 1x15}
      - {series: 'relayd_packets_sent_total{instance="idle", direction="forward"}', values: 100x15}
    alert_rule_test:
      - alertname: RelaydLinkVeryLossy
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, direction: forward}
            exp_annotations: {summary: The forward link of bad loses 60%}

  - name: a node is overloaded, and not for a few drops or the normal ones
    interval: 1m
    input_series:
      - {series: 'relayd_packets_received_total{instance="bad"}', values: 0+1000x10}
      - {series: 'relayd_packets_sent_total{instance="bad"}', values: 0+1000x10}
      - {series: 'relayd_packets_dropped_total{instance="bad", reason="socket_overflow"}', values: 0+200x10}
      - {series: 'relayd_packets_received_total{instance="busy"}', values: 0+1000x10}
      - {series: 'relayd_packets_sent_total{instance="busy"}', values: 0+1000x10}
      - {series: 'relayd_packets_dropped_total{instance="busy", reason="socket_overflow"}', values: 0+50x10}
      - {series: 'relayd_packets_dropped_total{instance="busy", reason="dependent"}', values: 0+400x10}
      - {series: 'relayd_packets_dropped_total{instance="busy", reason="late"}', values: 0+400x10}
    alert_rule_test:
      - alertname: RelaydOverloaded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: socket_overflow}
            exp_annotations: {summary: bad drops over 5% of its packets as socket_overflow}

  - name: a table stays full
    interval: 1m
    input_series:
      - {series: 'relayd_packets_dropped_total{instance="bad", reason="too_many_peers"}', values: 0+10x10}
      - {series: 'relayd_packets_dropped_total{instance="once", reason="too_many_flows"}', values: 0 10x9}
    alert_rule_test:
      - alertname: RelaydTableFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: too_many_peers}
            exp_annotations: {summary: "bad turns newcomers away: too_many_peers"}

  - name: a tunnel loses datagrams, and not one that is on target or idle
    interval: 1m
    input_series:
      - {series: 'relayd_datagrams_lost_total{instance="bad"}', values: 0+50x10}
      - {series: 'relayd_datagrams_delivered_total{instance="bad"}', values: 0+950x10}
      - {series: 'relayd_datagrams_lost_total{instance="good"}', values: 0+1x10}
      - {series: 'relayd_datagrams_delivered_total{instance="good"}', values: 0+999x10}
      - {series: 'relayd_datagrams_lost_total{instance="idle"}', values: 7x10}
      - {series: 'relayd_datagrams_delivered_total{instance="idle"}', values: 7x10}
    alert_rule_test:
      - alertname: RelaydTunnelLosing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: The tunnel to bad loses 5% of its datagrams}

  - name: a far end is down, and not one that came back or is known to be one-way
    interval: 1m
    input_series:
      - {series: 'relayd_far_end_up{instance="cut"}', values: 1 0x9}
      - {series: 'relayd_answering_hops{instance="cut"}', values: 4 2x9}
      - {series: 'relayd_far_end_up{instance="back"}', values: 0x8 1 1}
      - {series: 'relayd_answering_hops{instance="back"}', values: 0x8 4 4}
      - {series: 'relayd_far_end_up{instance="diode", one_way="true"}', values: 0x10}
      - {series: 'relayd_answering_hops{instance="diode", one_way="true"}', values: 0x10}
    alert_rule_test:
      - alertname: RelaydFarEndDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: cut}
            exp_annotations: {summary: "The far end of cut does not answer; 2 hops do. Its journal says more"}

  - name: a path is down, and not one that came back
    interval: 1m
    input_series:
      - {series: 'relayd_path_up{instance="site", path="1"}', values: 1 0x9}
      - {series: 'relayd_path_up{instance="site", path="2"}', values: 0x8 1 0}
    alert_rule_test:
      - alertname: RelaydPathDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: site, path: "1"}
            exp_annotations: {summary: Path 1 of site does not answer}

  - name: a file failed, and not one long ago
    interval: 1m
    input_series:
      - {series: 'relayd_files_total{instance="bad", result="failed"}', values: 0x18 1 1}
      - {series: 'relayd_files_total{instance="past", result="failed"}', values: 0 1x19}
      - {series: 'relayd_files_total{instance="past", result="done"}', values: 0+1x20}
    alert_rule_test:
      - alertname: RelaydFileFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, result: failed}
            exp_annotations: {summary: A file failed at bad; its journal says why}
