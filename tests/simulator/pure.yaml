# What `tests/sim --audit` lets the simulator take from outside. Each line holds shell patterns.

# Calls whose results follow from their arguments alone, or that a simulated run cannot reach.
calls:
  # The C library
  - mem* str* bcmp __*_chk __stack_chk_fail __errno_location __libc_start_main __ctype_*
  - malloc calloc realloc free posix_memalign abort qsort bsearch fnmatch snprintf vsnprintf
  - gmtime_r timegm inet_ntop inet_pton getpagesize sysconf sig*set sigismember pthread_mutexattr_*
  - exp exp2 log log2 pow sqrt floor ceil
  # Output to a terminal, and what would follow a fopen or getifaddrs, which are owned
  - printf fprintf vfprintf putc putchar puts fputs fputc fwrite fflush openlog syslog
  - dup2 fmemopen fread ferror fclose freeifaddrs
  # GLib: containers, text, memory, a generator with a given seed, and a queue that never waits
  - g_array_* g_ptr_array_* g_byte* g_hash_table_* g_list_* g_slist_* g_queue_* g_tree_*
  - g_ascii_* g_str* g_stpcpy g_*snprintf g_unichar_* g_utf8_* g_convert g_base64_* g_int64_*
  - g_checksum_* g_compute_* g_hostname_* g_build_filename g_path_* g_canonicalize_filename
  - g_malloc* g_realloc* g_free g_memdup2 g_aligned_* g_rc_box_* g_atomic_*
  - g_error_* g_set_error g_file_error_* g_direct_*
  - g_date_time_new_from_unix_utc g_date_time_format* g_date_time_unref
  - g_rand_new_with_seed g_rand_double g_rand_int_range g_rand_free
  - g_async_queue_new_full g_async_queue_push_front g_async_queue_try_pop g_async_queue_unref
  # Codes, parsers and cryptography. system/random.c gives OpenSSL its random numbers.
  - crc32_* crc64_* ec_* gf_* json_* yaml_* ZSTD_*
  - ASN1_* BIO_* CRYPTO_memcmp ERR_* EVP_* GENERAL_NAME* HMAC OPENSSL_* PEM_* RAND_* X509* a2i_*
  - gnutls_certificate_* gnutls_credentials_set gnutls_hmac_fast gnutls_strerror
  # The simulator's own
  - _Exit _longjmp _setjmp *context backtrace mallopt mmap64 mprotect sigaction sigaltstack
  - g_log_set_always_fatal __asan_* __ubsan_* __sanitizer_*

# Variables of the product that are not const, as OBJECT:NAME.
variables:
  - log.c.o:settings  # the simulator has a log of its own
  - loop.c.o:served  # of each thread of the FUSE loop, which no simulated mount has
