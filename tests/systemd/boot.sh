#!/bin/sh
# Makes a host of fresh mount, UTS, IPC, cgroup and PID namespaces, and becomes its systemd.
# What the host writes stays in memory, and it sees no unit but those that a test installs.
set -e
name=$1 known_hosts=$2 python=$3 packages=$4 checkout=$5

mount -t tmpfs -o mode=755 none /run
for folder in /etc /opt /usr/local/bin /var; do
    mkdir -p /run/upper$folder /run/work$folder
    layers=lowerdir=$folder,upperdir=/run/upper$folder,workdir=/run/work$folder
    mount -t overlay none -o $layers $folder
done
rm -rf /etc/fairhop /var/lib/fairhop-* /usr/local/bin/fairhop /etc/systemd/* /opt/fairhop
sed -i /^fairhop:/d /etc/passwd /etc/shadow /etc/group /etc/gshadow
printf '127.0.0.1 localhost\n127.0.1.1 %s\n%s\n' "$name" "$known_hosts" > /etc/hosts
echo 'hosts: files' > /etc/nsswitch.conf
echo "$name" > /etc/hostname

# Stands in for pip. The interpreter and the checkout may lie where the units' sandbox hides them.
mkdir -p /opt/fairhop/bin /opt/fairhop/python /opt/fairhop/packages /opt/fairhop/source
cd /opt/fairhop
mount --bind -o ro "$python" python
mount --bind -o ro "$packages" packages
cp -rp "$checkout/agent" "$checkout/coordinator" source
for command in fairhop:coordinator fairhop-agent:agent; do
    cat > "bin/${command%:*}" <<END
#!/bin/sh
export PYTHONHOME=$PWD/python PYTHONPATH=$PWD/source:$PWD/packages LD_LIBRARY_PATH=$PWD/python/lib
exec $PWD/python/bin/python3 -P -m ${command#*:} "\$@"
END
done
chmod -R a+rX source && chmod 755 bin/*

for folder in system system-generators system-environment-generators; do
    [ ! -d /lib/systemd/$folder ] || mount -t tmpfs -o mode=755 none /lib/systemd/$folder
done
mkdir -p /etc/systemd/system /lib/systemd/system/service.d
for target in sysinit basic multi-user; do
    echo '[Unit]' > /lib/systemd/system/$target.target
done
printf '[Service]\nStandardOutput=append:/run/%%N.log\n' > /lib/systemd/system/service.d/log.conf

# As in any container, systemd must leave the machine's devices and settings alone.
mkdir /run/dev && mount -t tmpfs -o mode=755 none /run/dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty /run/dev
mkdir /run/dev/pts /run/dev/shm && mount -t devpts -o newinstance none /run/dev/pts
ln -s pts/ptmx /run/dev/ptmx && ln -s /proc/self/fd /run/dev/fd
mount --move /run/dev /dev
mount --bind /proc/sys/net /proc/sys/net
mount --rbind /proc/sys /proc/sys && mount -o remount,bind,ro /proc/sys
mount -t sysfs -o ro none /sys
mount -t cgroup2 none /sys/fs/cgroup

cd /
echo ready
exec env -i container=test /lib/systemd/systemd --unit=multi-user.target --log-target=null
