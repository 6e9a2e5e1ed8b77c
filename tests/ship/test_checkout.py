"""What a user does with a checkout: scripts/demo without root, and meson install."""

import os
import pwd
import shlex
import shutil

from harness.paths import BUILD, ROOT, fetched
from harness.process import PATIENCE, run
from ship.pages import example, words

PAGE = "install.md"
BUILDING = 60 * PATIENCE


def compile_as(folder, original, flags):
    """__FILE__ is all that keeps a build in `folder` from using what `original` has cached."""
    # In a file, because QEMU's configure would split the variable at the spaces.
    flags.write_text(shlex.quote(f"-fmacro-prefix-map={folder}={original}"))
    return {"CXXFLAGS": f"@{flags}", "CCACHE_IGNOREOPTIONS": "-fmacro-prefix-map=*"}


def seed_compiler_cache(home):
    """A copy of ours for another user, so that the clone compiles as little as it can."""
    ours = run("ccache", "--get-config", "cache_dir").stdout.strip()
    if os.path.isdir(ours):
        # Another build may be adding and removing files.
        run("cp", "-r", ours, home / "ccache", check=False, timeout=BUILDING)
    settings = {"CCACHE_DIR": home / "ccache", "CCACHE_BASEDIR": home, "CCACHE_NOHASHDIR": "1"}
    settings["CCACHE_SLOPPINESS"] = run("ccache", "--get-config", "sloppiness").stdout.strip()
    return settings


def test_a_user_runs_the_demo_from_a_clone_with_a_space_in_its_path(lab):
    """It clones what is committed. The packages that setup wants are there, so it needs no sudo."""
    home = lab.new_folder("home")
    clone = home / "my projects/vmfs cluster"
    run("git", "-C", ROOT, "bundle", "create", home / "project.bundle", "HEAD")
    settings = {"HOME": home, "PATH": "/usr/bin:/bin", **seed_compiler_cache(home)}
    settings |= compile_as(clone, ROOT, home / "flags")
    # The locale is part of what ccache looks up.
    kept = (
        "JOBS",
        "LANG",
        "LC_ALL",
        "LC_CTYPE",
        "LC_MESSAGES",
        "VMFS_PATIENCE",
        "http_proxy",
        "https_proxy",
    )
    settings |= {name: os.environ[name] for name in kept if name in os.environ}
    as_user = ["env", "-i", f"--chdir={home}", *(f"{k}={v}" for k, v in settings.items())]
    if os.geteuid() == 0:
        user = pwd.getpwnam("nobody")
        lab.dir.chmod(0o755)
        run("chown", "-R", f"{user.pw_uid}:{user.pw_gid}", home)
        ids = [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
        as_user = ["setpriv", *ids, *as_user]
    assert run(*as_user, "id", "-u").stdout != "0\n"

    run(*as_user, "git", "clone", "project.bundle", clone)
    demo = run(*as_user, clone / "scripts/demo", timeout=BUILDING)
    assert demo.stdout.endswith(" writes survived.\n")
    assert run(*as_user, "git", "-C", clone, "status", "--porcelain").stdout == ""

    run(*as_user, "NO_SETUP=1", clone / "scripts/package", timeout=BUILDING)
    assert len(list(clone.glob("build/packages/*.deb"))) == 2


def check_installed(prefix):
    version = run("vmfsctl", "--version").stdout
    assert run(prefix / "bin/vmfsctl", "--version").stdout == version
    assert (prefix / "share/man/man1/vmfsctl.1").stat().st_size > 5000
    assert (prefix / "share/bash-completion/completions/vmfsctl").exists()
    assert (prefix / "share/doc/vmfs-cluster/docs" / PAGE).exists()
    emulator = prefix / "bin/vmfs-qemu-system-x86_64"
    for folder in run(emulator, "-L", "help").stdout.splitlines():
        assert os.path.realpath(folder).startswith(str(prefix))
    run(emulator, "-nic", "none", "-display", "none", "-S", "-monitor", "stdio", input="quit\n")


def test_meson_installs_what_setup_built(lab):
    stage = lab.dir / "a stage"
    command = words(example(PAGE, "build/meson install"))[1:]
    run(ROOT / command[0], *command[1:], "--destdir", stage, cwd=ROOT)
    check_installed(stage / "usr/local")
    removal = example(PAGE, "rm -r").replace("sudo ", "").replace("/usr/local", "usr/local")
    run("bash", "-c", removal, cwd=stage)
    assert [path for path in stage.rglob("*") if not path.is_dir()] == []


def test_the_distributions_meson_installs_under_another_prefix(lab):
    meson = ["/usr/bin/python3", fetched("debian-meson/usr/bin/meson")]
    modules = {"PYTHONPATH": str(fetched("debian-meson/usr/lib/python3/dist-packages"))}
    folder, prefix = BUILD / "plain", lab.dir / "a prefix"
    settings = os.environ | modules | compile_as(folder, BUILD / "core", lab.dir / "flags")
    settings["CXXFLAGS"] += " -D_GLIBCXX_ASSERTIONS=1"  # as the newer meson adds by itself
    options = {"env": settings, "cwd": ROOT, "timeout": BUILDING}
    shutil.rmtree(folder, ignore_errors=True)
    run(*meson, *words(example(PAGE, "meson setup"), PREFIX=prefix)[1:], **options)
    run("ninja", "-C", folder, "-j", os.environ.get("JOBS", os.cpu_count()), **options)
    run(*meson, *words(example(PAGE, "meson install -C build/plain"))[1:], **options)
    shutil.rmtree(folder)
    check_installed(prefix)
