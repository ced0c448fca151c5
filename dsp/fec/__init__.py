"""DVB-S2 and S2X: codes, interleaving and framing."""
