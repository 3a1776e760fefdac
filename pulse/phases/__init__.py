"""What methods are built from: phases that draw clips, the folder check, and the noise screen."""
