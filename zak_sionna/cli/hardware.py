"""The impairments that the options of ``simulate`` ask for. Only their layers need TensorFlow."""

from typing import Any, NamedTuple

from zak_sionna.cli.quantities import DECIBELS, HERTZ, quantities


class Hardware(NamedTuple):
    backoffs_db: list[float] | None
    offsets: list[float] | None
    noisy_carrier: float | None
    adc_bits: int | None

    @classmethod
    def of(
        cls, backoff_db: str | None, offset: str | None, carrier: Any, adc_bits: int | None
    ) -> "Hardware":
        return cls(
            None if backoff_db is None else quantities("--backoff-db", backoff_db, DECIBELS),
            None if offset is None else quantities("--frequency-offset", offset, HERTZ),
            carrier or None,
            adc_bits,
        )

    def axes(self) -> dict[str, Any]:
        """As arguments of ``sweep``."""
        return {"backoff_db": self.backoffs_db, "frequency_offset": self.offsets}

    def layers(self) -> dict[str, Any]:
        """As arguments of a link, which is built for the largest offset."""
        from zak_sionna.layers.impairments.adc import ADC
        from zak_sionna.layers.impairments.amplifiers import RappAmplifier
        from zak_sionna.layers.impairments.oscillators import FrequencyOffset, PhaseNoise

        received: list[Any] = []
        if self.offsets:
            received.append(FrequencyOffset(max(self.offsets, key=abs)))
        if self.noisy_carrier:
            received.append(PhaseNoise(self.noisy_carrier))
        if self.adc_bits is not None:
            received.append(ADC(self.adc_bits))
        sent = (RappAmplifier(self.backoffs_db[0]),) if self.backoffs_db else ()
        return {"tx_impairments": sent, "rx_impairments": tuple(received)}
