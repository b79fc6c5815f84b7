//! Where the kernel keeps what the programs read. Rust has no CO-RE, so the agent looks each member
//! up in the running kernel's BTF and hands the programs the result as a constant.

use bytemuck::{Pod, Zeroable};

macro_rules! offsets {
    ($($field:ident: $($path:literal)|+,)+) => {
        /// Byte offsets of kernel struct members.
        #[derive(Clone, Copy, Debug, Pod, Zeroable)]
        #[repr(C)]
        pub struct Offsets {
            $(pub $field: u32,)+
        }

        impl Offsets {
            pub const ZERO: Self = Self { $($field: 0,)+ };
            /// Every spelling of every member.
            pub const PATHS: &[&str] = &[$($($path,)+)+];

            /// Asks `find` for each member. It gets the member's spellings across kernels and
            /// architectures, each as `struct.member.member`, and returns the first that exists.
            pub fn resolve<E>(mut find: impl FnMut(&[&str]) -> Result<u32, E>) -> Result<Self, E> {
                Ok(Self { $($field: find(&[$($path),+])?,)+ })
            }
        }
    };
}

offsets! {
    task_mm: "task_struct.mm",
    task_fs: "task_struct.fs",
    task_tgid: "task_struct.tgid",
    task_cred: "task_struct.cred",
    task_started: "task_struct.start_time",
    task_exec_count: "task_struct.self_exec_id",
    task_works: "task_struct.task_works",
    task_cgroups: "task_struct.cgroups",
    cgroups_unified: "css_set.dfl_cgrp",
    cred_uid: "cred.uid",
    cred_capabilities: "cred.cap_effective",
    cred_users: "cred.user_ns",
    users_level: "user_namespace.level",
    task_namespaces: "task_struct.nsproxy",
    namespaces_pids: "nsproxy.pid_ns_for_children",
    pids_inode: "pid_namespace.ns.inum",
    mm_executable: "mm_struct.exe_file",
    mm_arguments_start: "mm_struct.arg_start",
    mm_arguments_end: "mm_struct.arg_end",
    fs_root_mount: "fs_struct.root.mnt",
    fs_root_dentry: "fs_struct.root.dentry",
    binprm_file: "linux_binprm.file",
    binprm_name: "linux_binprm.filename",
    binprm_interpreter: "linux_binprm.interp",
    binprm_head: "linux_binprm.buf",
    file_mount: "file.f_path.mnt",
    file_dentry: "file.f_path.dentry",
    file_flags: "file.f_flags",
    file_cred: "file.f_cred",
    file_work: "file.f_task_work" | "file.f_rcuhead",
    dentry_parent: "dentry.d_parent",
    dentry_name: "dentry.d_name.name",
    mount_public: "mount.mnt",
    mount_root: "mount.mnt.mnt_root",
    mount_parent: "mount.mnt_parent",
    mount_point: "mount.mnt_mountpoint",
    packet_head: "sk_buff.head",
    packet_end: "sk_buff.end",
    packet_paged_len: "sk_buff.data_len",
    packet_page_flags: "skb_shared_info.flags",
    socket_inner: "socket.sk",
    socket_cgroup: "sock.sk_cgrp_data.cgroup",
    cgroup_node: "cgroup.kn",
    node_id: "kernfs_node.id",
    unix_address: "unix_sock.addr",
    unix_address_len: "unix_address.len",
    unix_address_name: "unix_address.name",
    call_socket: "bpf_sock_addr_kern.sk",
    call_address: "bpf_sock_addr_kern.uaddr",
    // Before Linux 6.7 there is no length, nor the hook that reads it.
    call_address_len: "bpf_sock_addr_kern.uaddrlen" | "bpf_sock_addr_kern.uaddr",
    syscall_number: "pt_regs.orig_ax" | "pt_regs.syscallno",
    syscall_arguments: "pt_regs.di" | "pt_regs.regs",
}

/// Where the registers of a system call in progress hold the `argv` of a program start.
pub mod registers {
    /// The number of `execveat`, and the distance in bytes from the first argument's register to
    /// `argv`, for `execve` and for `execveat`.
    pub struct Abi {
        pub execveat: u32,
        pub argv: [i64; 2],
    }

    pub const X86_64: Abi = Abi { execveat: 322, argv: [-8, -16] };
    pub const AARCH64: Abi = Abi { execveat: 281, argv: [8, 16] };
}
