"""Signal processing on arrays: the STFT, resampling and mixing channels down."""
