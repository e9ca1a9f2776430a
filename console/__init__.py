"""The web page from which the operator watches and steers the daemon."""
