"""What both packages use: errors, validation, files, logs, keys, addresses and the event loop."""
