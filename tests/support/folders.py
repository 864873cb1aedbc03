"""Whether a command has touched a folder."""


def snapshot(root):
    """Every folder, and every file with its content and the time at which it was written."""
    return {
        str(path.relative_to(root)): (path.read_bytes(), path.stat().st_mtime_ns) if path.is_file() else None
        for path in root.rglob("*")
    }
