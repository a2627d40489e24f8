"""``compare``: Zak-OTFS and OFDM on equal terms, each system at its best."""
