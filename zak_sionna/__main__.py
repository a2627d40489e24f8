"""``python -m zak_sionna`` is the ``zak-sionna`` command."""

from zak_sionna.cli import main

if __name__ == "__main__":
    main()
