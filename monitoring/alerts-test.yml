# For `promtool test rules`: a gateway that is well raises no alert, and one that is ill raises each.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ggsn",instance="well"}', values: 1+0x60}
      - {series: 'ggsn_store_fails{instance="well"}', values: 0+0x60}
      - {series: 'ggsn_running{instance="well",datapath="native"}', values: 1+0x60}
      - {series: 'ggsn_pool_used{instance="well",apn="a",family="ipv4"}', values: 89+0x60}
      - {series: 'ggsn_pool_size{instance="well",apn="a",family="ipv4"}', values: 100+0x60}
      - {series: 'ggsn_pool_used{instance="well",apn="a",family="ipv6"}', values: 0+0x60}
      - {series: 'ggsn_pool_size{instance="well",apn="a",family="ipv6"}', values: 0+0x60}
      - {series: 'ggsn_contexts{instance="well",apn="a"}', values: 44+0x60}
      - {series: 'ggsn_contexts{instance="well",apn="b"}', values: 44+0x60}
      - {series: 'ggsn_max_contexts{instance="well"}', values: 100+0x60}
      - {series: 'ggsn_messages_total{instance="well",gtp_version="1",message="create-pdp-context-request",result="accepted"}', values: 0+80x60}
      - {series: 'ggsn_messages_total{instance="well",gtp_version="1",message="create-pdp-context-request",result="retransmission"}', values: 0+500x60}
      - {series: 'ggsn_messages_total{instance="well",gtp_version="0",message="create-pdp-context-request",result="pool-empty"}', values: 0+20x60}
      - {series: 'ggsn_user_packets_total{instance="well",apn="a",direction="uplink"}', values: 0+600x60}
      - {series: 'ggsn_user_packets_total{instance="well",apn="a",direction="downlink"}', values: 0+1x60}
      - {series: 'ggsn_paths_down{instance="well"}', values: 0+0x60}
      - {series: 'ggsn_packets_total{instance="well",path="slow",action="drop",reason="queue-full"}', values: 0+60x60}
      - {series: 'ggsn_radius_server_up{instance="well",apn="a",role="auth",server="s"}', values: 1+0x60}
      - {series: 'ggsn_lns_up{instance="well",apn="a",server="s"}', values: 1+0x60}
      - {series: 'ggsn_spool_waiting{instance="well",apn="a",role="accounting"}', values: 10+0x60}
      - {series: 'ggsn_spool_dropped_total{instance="well",apn="a",role="accounting"}', values: 3+0x60}
      - {series: 'ggsn_records_waiting{instance="well"}', values: 5+0x60}
      - {series: 'ggsn_records_filed_total{instance="well"}', values: 0+5x60}
      - {series: 'ggsn_reload_refused{instance="well"}', values: 0+0x60}
      - {series: 'up{job="ggsn",instance="ill"}', values: 0+0x60}
      - {series: 'ggsn_store_fails{instance="ill"}', values: 1+0x60}
      - {series: 'ggsn_running{instance="ill",datapath="userspace"}', values: 1+0x60}
      - {series: 'ggsn_pool_used{instance="ill",apn="a",family="ipv4"}', values: 91+0x60}
      - {series: 'ggsn_pool_size{instance="ill",apn="a",family="ipv4"}', values: 100+0x60}
      - {series: 'ggsn_contexts{instance="ill",apn="a"}', values: 46+0x60}
      - {series: 'ggsn_contexts{instance="ill",apn="b"}', values: 46+0x60}
      - {series: 'ggsn_max_contexts{instance="ill"}', values: 100+0x60}
      - {series: 'ggsn_messages_total{instance="ill",gtp_version="1",message="create-pdp-context-request",result="accepted"}', values: 0+70x60}
      - {series: 'ggsn_messages_total{instance="ill",gtp_version="1",message="create-pdp-context-request",result="retransmission"}', values: 0+500x60}
      - {series: 'ggsn_messages_total{instance="ill",gtp_version="0",message="create-pdp-context-request",result="pool-empty"}', values: 0+30x60}
      - {series: 'ggsn_user_packets_total{instance="ill",apn="a",direction="uplink"}', values: 0+600x60}
      - {series: 'ggsn_user_packets_total{instance="ill",apn="a",direction="downlink"}', values: 7+0x60}
      - {series: 'ggsn_paths_down{instance="ill"}', values: 1+0x60}
      - {series: 'ggsn_packets_total{instance="ill",path="slow",action="drop",reason="queue-full"}', values: 0+6000x60}
      - {series: 'ggsn_radius_server_up{instance="ill",apn="a",role="auth",server="s"}', values: 0+0x60}
      - {series: 'ggsn_spool_waiting{instance="ill",apn="a",role="accounting"}', values: 2000+1x60}
      - {series: 'ggsn_spool_dropped_total{instance="ill",apn="a",role="accounting"}', values: 0+1x60}
      - {series: 'ggsn_records_waiting{instance="ill"}', values: 5+1x60}
      - {series: 'ggsn_records_filed_total{instance="ill"}', values: 9+0x60}
      - {series: 'ggsn_lns_up{instance="ill",apn="a",server="s"}', values: 0+0x60}
      - {series: 'ggsn_reload_refused{instance="ill"}', values: 1+0x60}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - {labels: '{alertname="GgsnDown",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnStoreFails",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnNotInXdp",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnPoolNearlyFull",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnTableNearlyFull",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnActivationsRefused",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnNoDownlink",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnPathDown",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnOverloaded",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnRadiusServerDown",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnAccountingBacklog",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnAccountingDropped",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnRecordsNotFiled",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnLnsDown",instance="ill"}', value: 1}
          - {labels: '{alertname="GgsnReloadRefused",instance="ill"}', value: 1}
