/* Lets overlay.py decide which file each of Gmsh's paths stands for.

   Gmsh has no option that keeps a script from writing files, and does not tell which ones it has
   read. This library is preloaded into its process, in front of the C library's file functions.
   It includes few headers, since others would rename the functions that it defines. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/fcntl.h>
#include <stdarg.h>
#include <stddef.h>

enum { READ, REPLACE, UPDATE, RUN };

/* It writes the path to use into its last argument, or returns 0 to leave the call as it is. */
int (*mifem_locate)(const char *path, int purpose, char *located);

enum { LONGEST_PATH = 4096 };

static const char *locate(const char *path, int purpose, char *located) {
  return mifem_locate && path && mifem_locate(path, purpose, located) ? located : path;
}

static int purpose_of_mode(const char *mode) {
  if (mode[0] == 'w') return REPLACE;
  return mode[0] == 'a' || mode[1] == '+' || (mode[1] && mode[2] == '+') ? UPDATE : READ;
}

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))
#define AT(path, purpose) locate(path, purpose, (char[LONGEST_PATH]){0})

#define FOPEN(name) \
  void *name(const char *path, const char *mode) { \
    return REAL(name)(AT(path, purpose_of_mode(mode)), mode); \
  }
FOPEN(fopen)
FOPEN(fopen64)

#define OPEN(name) \
  int name(const char *path, int flags, ...) { \
    va_list rest; \
    va_start(rest, flags); \
    int mode = va_arg(rest, int); \
    va_end(rest); \
    int purpose = flags & O_TRUNC ? REPLACE : flags & (O_ACCMODE | O_CREAT) ? UPDATE : READ; \
    return REAL(name)(AT(path, purpose), flags, mode); \
  }
OPEN(open)
OPEN(open64)

/* A library that was built for a glibc before 2.33 calls __xstat in place of stat. */
#define STAT(name) \
  int name(const char *path, void *status) { return REAL(name)(AT(path, READ), status); } \
  int name##64(const char *path, void *status) { return REAL(name##64)(AT(path, READ), status); }
#define OLD_STAT(name) \
  int name(int version, const char *path, void *status) { \
    return REAL(name)(version, AT(path, READ), status); \
  }
STAT(stat)
STAT(lstat)
OLD_STAT(__xstat)
OLD_STAT(__xstat64)
OLD_STAT(__lxstat)
OLD_STAT(__lxstat64)

int access(const char *path, int mode) { return REAL(access)(AT(path, READ), mode); }
int mkdir(const char *path, unsigned mode) { return REAL(mkdir)(AT(path, REPLACE), mode); }
int rmdir(const char *path) { return REAL(rmdir)(AT(path, REPLACE)); }
int unlink(const char *path) { return REAL(unlink)(AT(path, UPDATE)); }
int remove(const char *path) { return REAL(remove)(AT(path, UPDATE)); }
int rename(const char *from, const char *to) {
  return REAL(rename)(AT(from, UPDATE), AT(to, REPLACE));
}
int system(const char *command) { return REAL(system)(AT(command, RUN)); }
