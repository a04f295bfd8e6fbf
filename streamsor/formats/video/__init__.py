"""Video files and animations.

Start at `catalog`, once `signature` and `recognition` have found that a file is one. A video's
length comes from `counting`, which takes a `census` of its packets and checks for `truncation`.
FFmpeg decodes most files, and `animation` the others. Both are read in order, by `sequence`.
"""
