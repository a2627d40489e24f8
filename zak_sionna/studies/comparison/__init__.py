"""``compare``: Zak-OTFS and OFDM on equal terms, each with the best settings found."""
