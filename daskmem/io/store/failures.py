"""Failures of a disk or a server, in words that a user can act on."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from daskmem.base.errors import InputError
from daskmem.io.store.folder import Folder


@contextmanager
def explained_failures(out: Folder, resumes: bool = False) -> Iterator[None]:
    """`resumes` says that the work in `out` is kept, and taken up by the same command."""
    try:
        yield
    except KeyboardInterrupt:
        if resumes:
            message = f"Interrupted. Finished work stays in {out.address}; the same command resumes."
            print(message, file=sys.stderr)
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(
                f"the disk is full ({error.strerror}) while writing to {out.address}; "
                f"make room and run the same command again{', which resumes' * resumes}"
            ) from None
        raise InputError(f"cannot read or write while working in {out.address}: {error}") from error
    except Exception as error:
        if type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure")):
            raise InputError(f"cannot use {out.address}: {error}") from error
        raise
