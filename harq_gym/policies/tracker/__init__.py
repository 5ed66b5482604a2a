"""The tracker: it follows a channel from the reports, their age and the ACKs.

Before each block it estimates two SNRs: that of the coming block, and that of the block which this
HARQ process sent at its last turn. With each it says how far off it may be. All work is done on
amplitudes, sqrt(snr), whose errors under Rayleigh fading are nearly Gaussian.

The modules, in reading order:

    predictor    linear prediction from past reports
    ack_filter   a Kalman filter that corrects the predictor by what the ACKs tell
    policy       `TrackingPolicy`, which hands those estimates to a table or to OLLA
    corrected    a table that is handed bolder or more careful estimates
    sample       episodes of the channel
    fitting      the tracker's weights, from that sample
"""
