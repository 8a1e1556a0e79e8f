"""Records as bytes: what all encoders share, and RTCM 3."""
