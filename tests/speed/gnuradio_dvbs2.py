"""GNU Radio's DVB-S2 transmitter and channel. Run it with the Python that has Debian's gnuradio.

It reads a JSON list of jobs on standard input; dvbs2_trials.py writes them.
"""

import json
import sys

from gnuradio import blocks, channels, dtv, filter, gr
from gnuradio.filter import firdes


def transmit(job):
    size, rate, shape, rolloff = (getattr(dtv, job[key]) for key in ("size", "rate", "shape", "ro"))
    code = dtv.STANDARD_DVBS2, size, rate
    pilots = dtv.PILOTS_ON if job["pilots"] else dtv.PILOTS_OFF
    chain = [
        blocks.file_source(1, job["payload"]),
        dtv.dvb_bbheader_bb(*code, rolloff, dtv.INPUTMODE_NORMAL, dtv.INBAND_OFF, 168, 4000000),
        dtv.dvb_bbscrambler_bb(*code),
        dtv.dvb_bch_bb(*code),
        dtv.dvb_ldpc_bb(*code, shape),
        dtv.dvbs2_interleaver_bb(size, rate, shape),
        dtv.dvbs2_modulator_bc(size, rate, shape, dtv.INTERPOLATION_OFF),
        dtv.dvbs2_physical_cc(size, rate, shape, pilots, job["gold"]),  # a zero after each symbol
    ]
    if "esn0_db" in job:
        pulse = firdes.root_raised_cosine(4, 4, 1, job["rolloff"], 513)
        noise = (4 * 10 ** (-job["esn0_db"] / 10)) ** 0.5
        channel = channels.channel_model(
            noise, job["offset"], 1 + job["ppm"] * 1e-6, [1], job["seed"], False
        )
        chain += [filter.interp_fir_filter_ccf(2, pulse), channel]
    graph = gr.top_block()
    graph.connect(*chain, sink := blocks.file_sink(gr.sizeof_gr_complex, job["out"]))
    graph.run()
    sink.close()


if __name__ == "__main__":
    for job in json.load(sys.stdin):
        transmit(job)
