project(
  'magma-gp',
  'c', 'cython',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=gnu11', 'b_ndebug=true'],
)

python = import('python').find_installation(pure: false)
compiler = meson.get_compiler('c')
if compiler.get_argument_syntax() != 'gcc'
  error('The SIMD core uses the vector extensions of GCC and Clang: build with one of them.')
endif

# One source for each instruction set; dispatch.c chooses among them at import.
variants = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  variants += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mfma'],
  }
endif

lanes = []
foreach name, flags : variants
  lanes += static_library(
    'lanes_' + name,
    'src/lanes.c',
    c_args: flags + ['-DVARIANT=' + name, '-ffp-contract=fast', '-fno-math-errno'],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

numpy_headers = run_command(
  python,
  '-c',
  'import numpy; print(numpy.get_include())',
  check: true,
).stdout().strip()

python.extension_module(
  '_core',
  'src/_core.pyx',
  'src/dispatch.c',
  include_directories: 'src',
  c_args: ['-I' + numpy_headers, '-DNPY_NO_DEPRECATED_API=NPY_2_0_API_VERSION'],
  link_with: lanes,
  dependencies: compiler.find_library('m', required: false),
  subdir: 'magma',
  install: true,
)

# install_subdir takes no patterns, so each package's cache of bytecode is named.
caches = run_command(
  python,
  '-c',
  'import pathlib; print(*(p.with_name("__pycache__").relative_to("magma") for p in pathlib.Path("magma").rglob("__init__.py")))',
  check: true,
).stdout().split()

install_subdir(
  'magma',
  install_dir: python.get_install_dir(),
  exclude_directories: caches,
  install_tag: 'python-runtime',
)
