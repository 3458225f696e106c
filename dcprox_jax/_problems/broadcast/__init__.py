"""The two-receiver broadcast channel, with private messages and with a common one."""
