"""`fairhop image`."""

import argparse
import asyncio
import sys
from functools import partial

from coordinator.deploy import image, offline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    base = parser.add_mutually_exclusive_group()
    base.add_argument(
        "--base",
        metavar="IMAGE",
        help="build on this image (default: FAIRHOP_BASE, the offline base if it has been built, "
        f"or {image.OFFICIAL_BASE})",
    )
    base.add_argument(
        "--offline",
        dest="base",
        action="store_const",
        const=offline.BASE,
        help="use no image registry: make the base with debootstrap and pip (needs root)",
    )
    parser.add_argument("--mirror", metavar="URL", help="the Debian mirror for debootstrap")
    parser.add_argument(
        "--tag", default=image.IMAGE, help="the image's name (default: %(default)s)"
    )


def main(args: argparse.Namespace) -> int:
    say = partial(print, file=sys.stderr)
    asyncio.run(image.build(say, tag=args.tag, base=args.base, mirror=args.mirror))
    print(args.tag)
    return 0
