"""What methods are built from: phases that draw clips, the probe, and the noise screen."""
