"""Stands in for a container runtime: the Dockerfile's paths, user and variables, on a root that is read-only."""

import json
import os
import shutil
import subprocess

import onnxruntime
from conftest import BINARY, ROOT, run

LAST_STAGE = (ROOT / "docker/Dockerfile").read_text().rsplit("\nFROM ", 1)[1]
IMAGE = dict(
    line.split(" ", 1)
    for line in LAST_STAGE.splitlines()
    if line.startswith(("ENV", "USER", "ENTRY", "CMD", "WORKDIR"))
)
USER = int(IMAGE["USER"].split(":")[0])
VARIABLES = dict([IMAGE["ENV"].split("=")], PATH="/usr/local/bin:/usr/bin:/bin")


def volume(directory, files=None, mode=0o644):
    """As the kubelet makes one: it is root's, and open to the pod's group."""
    directory.mkdir(parents=True)
    for name, text in (files or {}).items():
        (directory / name).write_text(text)
        (directory / name).chmod(mode)
    for path in [directory, *directory.iterdir()]:
        os.chown(path, 0, USER)
    directory.chmod(0o2775)
    return directory


class Container:
    def __init__(self, root, mounts, variables, hosts=()):
        """`mounts` gives for each path inside a directory, and whether it is read-only."""
        self.root, self.variables = root, VARIABLES | variables
        root.mkdir()
        run("mount", "-t", "tmpfs", "-o", "mode=755", "image", root)
        for name in ["usr", "bin", "lib", "lib64", "dev", "proc"]:
            if os.path.islink(f"/{name}"):
                (root / name).symlink_to(os.readlink(f"/{name}"))
            elif os.path.exists(f"/{name}"):
                self.bind(f"/{name}", f"/{name}", is_read_only=name not in ["dev", "proc"])
        run("mount", "-t", "tmpfs", "-o", "mode=755", "local", root / "usr/local")
        library = next((ROOT / onnxruntime.__path__[0] / "capi").glob("libonnxruntime.so.*"))
        for source, target in [(BINARY, "/usr/local/bin/oftener"), (library, VARIABLES["ORT_DYLIB_PATH"])]:
            self.inside(target).parent.mkdir()
            shutil.copy(source, self.inside(target))
        for directory in ["/etc", IMAGE["WORKDIR"]]:
            self.inside(directory).mkdir(parents=True)
        self.inside("/etc/hosts").write_text("".join(f"127.0.0.1 {host}\n" for host in hosts))
        for target, (source, is_read_only) in mounts.items():
            self.bind(source, target, is_read_only)
        for mount in [root, root / "usr/local"]:
            run("mount", "-o", "remount,bind,ro", mount)

    def inside(self, path):
        return self.root / path.lstrip("/")

    def bind(self, source, target, is_read_only):
        self.inside(target).mkdir(parents=True, exist_ok=True)
        run("mount", "--rbind", source, self.inside(target))
        if is_read_only:
            run("mount", "-o", "remount,bind,ro", self.inside(target))

    def enter(self):
        os.chroot(self.root)
        os.chdir(IMAGE["WORKDIR"])
        os.setgroups([])
        os.setgid(USER)
        os.setuid(USER)

    def options(self):
        return {"env": self.variables, "preexec_fn": self.enter}

    def start(self, start, command=None, args=None):
        return start(
            *(command or json.loads(IMAGE["ENTRYPOINT"])), *(args or json.loads(IMAGE["CMD"])), **self.options()
        )

    def succeeds(self, command):
        return subprocess.run(command, timeout=60, check=False, **self.options()).returncode == 0
