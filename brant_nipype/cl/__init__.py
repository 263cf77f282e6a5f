"""OpenCL devices and kernels.

OpenCL is loaded only in a child process (`worker`), never in the caller's. A runtime that has
started does not survive a fork, PoCL aborts the process when it cannot link a kernel, and runtimes
are configured through environment variables, which belong to the user.
"""
