#include "common/base/mime.h"

#include <fnmatch.h>
#include <glib.h>
#include <string.h>

static const struct {
    const char *type;
    const char *extensions; /* each between spaces */
} TYPES[] = {
    {"application/epub+zip", " epub "},
    {"application/gzip", " gz tgz "},
    {"application/java-archive", " jar war "},
    {"application/json", " json "},
    {"application/msword", " doc "},
    {"application/octet-stream", " bin img "},
    {"application/pdf", " pdf "},
    {"application/postscript", " ps eps ai "},
    {"application/rtf", " rtf "},
    {"application/sql", " sql "},
    {"application/vnd.apache.parquet", " parquet "},
    {"application/vnd.debian.binary-package", " deb "},
    {"application/vnd.ms-excel", " xls "},
    {"application/vnd.ms-powerpoint", " ppt "},
    {"application/vnd.oasis.opendocument.presentation", " odp "},
    {"application/vnd.oasis.opendocument.spreadsheet", " ods "},
    {"application/vnd.oasis.opendocument.text", " odt "},
    {"application/vnd.openxmlformats-officedocument.presentationml.presentation", " pptx "},
    {"application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", " xlsx "},
    {"application/vnd.openxmlformats-officedocument.wordprocessingml.document", " docx "},
    {"application/vnd.rar", " rar "},
    {"application/vnd.sqlite3", " sqlite sqlite3 "},
    {"application/wasm", " wasm "},
    {"application/x-7z-compressed", " 7z "},
    {"application/x-bzip2", " bz2 tbz2 "},
    {"application/x-hdf5", " h5 hdf5 "},
    {"application/x-iso9660-image", " iso "},
    {"application/x-qemu-disk", " qcow2 "},
    {"application/x-rpm", " rpm "},
    {"application/x-tar", " tar "},
    {"application/x-xz", " xz txz "},
    {"application/xml", " xml "},
    {"application/yaml", " yaml yml "},
    {"application/zip", " zip "},
    {"application/zstd", " zst "},
    {"audio/aac", " aac "},
    {"audio/flac", " flac "},
    {"audio/midi", " mid midi "},
    {"audio/mp4", " m4a m4b "},
    {"audio/mpeg", " mp3 mp2 "},
    {"audio/ogg", " ogg oga opus "},
    {"audio/wav", " wav "},
    {"audio/x-aiff", " aif aiff "},
    {"audio/x-matroska", " mka "},
    {"audio/x-ms-wma", " wma "},
    {"font/otf", " otf "},
    {"font/ttf", " ttf "},
    {"font/woff", " woff "},
    {"font/woff2", " woff2 "},
    {"image/avif", " avif "},
    {"image/bmp", " bmp "},
    {"image/gif", " gif "},
    {"image/heic", " heic "},
    {"image/heif", " heif "},
    {"image/jpeg", " jpg jpeg jpe "},
    {"image/jxl", " jxl "},
    {"image/png", " png "},
    {"image/svg+xml", " svg "},
    {"image/tiff", " tif tiff "},
    {"image/vnd.adobe.photoshop", " psd "},
    {"image/vnd.microsoft.icon", " ico "},
    {"image/webp", " webp "},
    {"image/x-dcraw", " arw cr2 cr3 dng nef orf raf rw2 "},
    {"image/x-exr", " exr "},
    {"text/css", " css "},
    {"text/csv", " csv "},
    {"text/html", " html htm "},
    {"text/javascript", " js mjs "},
    {"text/markdown", " md "},
    {"text/plain", " txt text log "},
    {"text/tab-separated-values", " tsv "},
    {"text/x-c", " c h "},
    {"text/x-python", " py "},
    {"video/3gpp", " 3gp "},
    {"video/mp2t", " ts mts m2ts "},
    {"video/mp4", " mp4 m4v "},
    {"video/mpeg", " mpg mpeg vob "},
    {"video/ogg", " ogv "},
    {"video/quicktime", " mov qt "},
    {"video/webm", " webm "},
    {"video/x-flv", " flv "},
    {"video/x-matroska", " mkv "},
    {"video/x-ms-wmv", " wmv "},
    {"video/x-msvideo", " avi "},
};

bool mime_matches(const char *pattern, const char *name)
{
    const char *dot = strrchr(name, '.');
    if (!dot || dot == name || strchr(dot, ' '))
        return false;
    g_autofree char *lower = g_ascii_strdown(dot + 1, -1);
    g_autofree char *word = g_strconcat(" ", lower, " ", NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(TYPES); i++)
        if (strstr(TYPES[i].extensions, word))
            return fnmatch(pattern, TYPES[i].type, FNM_CASEFOLD) == 0;
    return false;
}

bool mime_is_known(const char *pattern)
{
    for (size_t i = 0; i < G_N_ELEMENTS(TYPES); i++)
        if (fnmatch(pattern, TYPES[i].type, FNM_CASEFOLD) == 0)
            return true;
    return false;
}
