"""FFmpeg, through PyAV, as both videos and some still images need it.

`container` opens a file and decodes its packets, and `pixels` turns a decoded frame into an array.
`bitstream` and `h264_fields` look into packets, so that frames can be counted without decoding.
`decoder_threads` lets a decoder use several cores.
"""
