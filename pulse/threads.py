"""Threads whose arithmetic is that of the thread that starts them."""

from concurrent.futures import ThreadPoolExecutor

import torch


def helper_threads(count: int) -> ThreadPoolExecutor:
    # A new thread takes torch's thread count late. Until then a transform is split over all
    # the cores, and rounds differently, so a resumed run would differ from an unbroken one.
    threads = torch.get_num_threads()
    return ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(threads,))
