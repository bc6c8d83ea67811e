"""The authenticated data socket that both forwarders use."""
