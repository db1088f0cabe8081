"""The mathematics, on one NumPy window at a time.

Working pixels are float32 and band-first. NaN marks a hole, which is to be filled. Infinity marks
the void, which is neither filled nor read: a scene's collar, and everything outside the image.
A channel is any one 2-D array of them: a band, a principal component, or the bands' activity.
"""
