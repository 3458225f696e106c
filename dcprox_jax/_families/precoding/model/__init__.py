"""Linear precoding as a problem: the downlink, its dual uplink, and what is maximised."""
