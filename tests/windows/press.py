"""Presses Ctrl-C (0) or Ctrl-Break (1) in the console of a process: press.py PID EVENT."""

import _winapi
import ctypes
import os
import sys
from ctypes import c_void_p

kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)


def require(result):
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


def deliver(event):
    """Wine 8 sends no Ctrl-Break. So do as Windows does: run CtrlRoutine in each process of the console."""
    routine = ctypes.cast(ctypes.windll.kernelbase.CtrlRoutine, c_void_p)
    count = require(kernel32.GetConsoleProcessList(pids := (ctypes.c_uint * 64)(), len(pids)))
    others = set(pids[:count]) - {os.getpid()}
    for process in [_winapi.OpenProcess(_winapi.PROCESS_ALL_ACCESS, False, pid) for pid in others]:
        require(kernel32.CreateRemoteThread(c_void_p(process), None, None, routine, c_void_p(event), 0, None))


pid, event = map(int, sys.argv[1:])
kernel32.FreeConsole()
require(kernel32.AttachConsole(pid))
kernel32.SetConsoleCtrlHandler(None, True)  # this process ignores Ctrl-C
if not kernel32.GenerateConsoleCtrlEvent(event, 0):
    deliver(event)
