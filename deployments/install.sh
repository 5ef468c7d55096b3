#!/bin/sh
# Install cipherfill from the bundle that holds this file, with no network: sh install.sh DIR
set -eu
target=${1:?Name the folder to install into, such as /opt/cipherfill.}
bundle=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}

if ! (cd "$bundle" && sha256sum --check --quiet SHA256SUMS); then
  echo "The bundle is damaged or incomplete. Copy it again." >&2
  exit 2
fi
wanted=$(cat "$bundle/platform.txt")
found=$("$python" -c 'import sysconfig; print(sysconfig.get_python_version(), sysconfig.get_platform())')
if [ "$found" != "$wanted" ]; then
  echo "The bundle is for Python $wanted, and $python is $found. Set PYTHON, or make the bundle with this Python." >&2
  exit 2
fi

"$python" -m venv "$target"
"$target/bin/python" -m pip install --quiet --disable-pip-version-check --no-cache-dir --no-index \
  --find-links "$bundle/wheels" --require-hashes --requirement "$bundle/requirements.txt"
echo "Installed $("$target/bin/cipherfill" --version) as $target/bin/cipherfill."
