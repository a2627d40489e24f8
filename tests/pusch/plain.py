"""What a user of Sionna has written without this library."""

from sionna.phy.channel import TimeChannel, time_lag_discrete_time_channel
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter
from sionna.phy.utils import ebnodb2no


def pusch_config(prbs=2, mcs=14, dmrs_symbols=2, layers=1, ports=None, **settings):
    config = PUSCHConfig()
    config.carrier.n_size_grid, config.carrier.subcarrier_spacing = prbs, 30
    config.tb.mcs_index, config.dmrs.additional_position = mcs, dmrs_symbols - 1
    config.num_layers, config.num_antenna_ports = layers, ports or layers
    config.precoding = "codebook" if ports else "non-codebook"
    for path, value in settings.items():
        *part, name = path.split("__")
        setattr(getattr(config, *part) if part else config, name, value)
    return config


def plain_program(config, model):
    transmitter = PUSCHTransmitter(config, output_domain="time")
    grid = transmitter.resource_grid
    l_min, _ = time_lag_discrete_time_channel(grid.bandwidth)
    channel = TimeChannel(model, grid.bandwidth, grid.num_time_samples)
    receiver = PUSCHReceiver(transmitter, input_domain="time", l_min=l_min)
    bits_per_symbol, rate = config.tb.num_bits_per_symbol, config.tb_size / config.num_coded_bits

    def run(batch_size, ebno_db):
        no = ebnodb2no(ebno_db, bits_per_symbol, rate, grid)
        x, bits = transmitter(batch_size)
        return bits, receiver(channel(x, no), no)

    return run
