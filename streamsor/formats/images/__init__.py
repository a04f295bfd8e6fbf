"""Still images, and a folder of them as a stack.

Start at `folder`, which lists the files and reads each through `stills`. That picks a decoder by
what `headers` finds in the first bytes: Pillow, imagecodecs, tifffile, FFmpeg or our own `netpbm`.
"""
