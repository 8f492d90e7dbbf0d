# Sources a user's script once, and then calls one of its functions for each line of standard input.
# The other end is r_session.py. Every reply is a line that starts with a token, so the script is
# free to print. This code lives outside the global environment, which the script may clear.
local(envir = new.env(parent = baseenv()), {
  arguments <- commandArgs(trailingOnly = TRUE)
  token <- arguments[1]
  scratch <- arguments[2]
  script <- arguments[3]
  name <- arguments[4]
  home <- getwd()
  reported <- character()

  reply <- function(kind, ...) {
    while (sink.number() > 0) sink()
    fields <- gsub("[\t\r\n]+", " ", enc2utf8(as.character(c(kind, ...))))
    writeLines(c("", paste(c(token, fields), collapse = "\t")), useBytes = TRUE)
    flush(stdout())
  }

  report_packages <- function() {
    for (package in sort(setdiff(loadedNamespaces(), reported))) {
      reported <<- c(reported, package)
      if (package == "base" || dirname(path <- find.package(package)) == .Library && is_part_of_r(package)) next
      reply("package", package, getNamespaceVersion(package), file.path(path, "DESCRIPTION"))
      if (package == "rjags") reply("program", "JAGS", as.character(rjags::jags.version()))
    }
  }

  is_part_of_r <- function(package) identical(utils::packageDescription(package)$Priority, "base")

  # The packages that some code names, as in library(MASS) or MASS::glm.nb.
  packages_in <- function(code) {
    if (is.function(code)) return(if (identical(topenv(environment(code)), globalenv())) packages_in(body(code)))
    if (!is.call(code)) return(NULL)
    loaders <- c("::", ":::", "library", "require", "requireNamespace", "loadNamespace")
    is_loader <- is.name(code[[1]]) && as.character(code[[1]]) %in% loaders && length(code) > 1
    c(if (is_loader && !is.call(code[[2]])) as.character(code[[2]]), unlist(lapply(as.list(code), packages_in)))
  }

  # The last line of the user's own code that was reached.
  place <- function() {
    references <- Filter(Negate(is.null), lapply(sys.calls(), attr, "srcref"))
    files <- vapply(references, function(each) attr(each, "srcfile")$filename, "")
    own <- which(file.exists(files))
    if (!length(own)) return("")
    sprintf(" (%s, line %d)", basename(files[max(own)]), references[[max(own)]][1])
  }

  attempt <- function(work) {
    where <- ""
    ending <- tryCatch(
      withCallingHandlers(
        {
          work
          "done"
        },
        warning = function(condition) {
          if (getOption("warn") >= 2) return()
          reply("warning", conditionMessage(condition))
          tryInvokeRestart("muffleWarning")
        },
        error = function(condition) where <<- place()
      ),
      not_applicable = function(condition) c("skipped", conditionMessage(condition)),
      error = function(condition) c("error", paste0(conditionMessage(condition), where))
    )
    setTimeLimit()
    report_packages()
    reply(ending)
  }

  not_applicable <- function(reason = "the script says that it does not apply") {
    stop(structure(list(message = reason), class = c("not_applicable", "condition")))
  }

  write_table <- function(table, file) {
    table <- as.data.frame(table, optional = TRUE)
    columns <- lapply(names(table), function(column) {
      values <- table[[column]]
      if (is.list(values)) stop("the column ", column, " is a list. Make it a vector.", call. = FALSE)
      if (!is.matrix(values)) return(stats::setNames(list(values), column))
      numbers <- if (ncol(values) > 1) seq_len(ncol(values))
      stats::setNames(lapply(seq_len(ncol(values)), function(k) values[, k]), paste0(column, numbers))
    })
    columns <- do.call(c, columns)
    cells <- lapply(columns, function(values) {
      text <- if (is.double(values) && is.numeric(values)) sprintf("%.17g", values)
      else if (is.numeric(values) || is.logical(values)) as.character(values)
      else quoted(values)
      text[is.na(values)] <- ""
      text
    })
    lines <- c(paste(quoted(names(columns)), collapse = ","), do.call(paste, c(unname(cells), sep = ",")))
    writeLines(lines, file.path(scratch, file), useBytes = TRUE)
    kinds <- vapply(columns, function(values) if (is.numeric(values) || is.logical(values)) typeof(values) else "character", "")
    reply("table", file, kinds)
  }

  quoted <- function(values) sprintf('"%s"', gsub('"', '""', enc2utf8(as.character(values)), fixed = TRUE))

  # From list(mu = 10, beta = c(x1 = 0.3)) to a row for each value. A data frame is that already.
  as_rows <- function(values, column, what) {
    if (is.data.frame(values)) return(values)
    if (!length(values) || is.null(names(values)) || !all(vapply(values, is.atomic, TRUE))) {
      stop(what, " must be a data frame with the columns quantity and ", column, ", or a named list of numbers.", call. = FALSE)
    }
    units <- lapply(values, function(each) if (length(each) == 1) NA else if (is.null(names(each))) seq_along(each) else names(each))
    rows <- data.frame(quantity = rep(names(values), lengths(values)), unit = unlist(units, use.names = FALSE))
    rows[[column]] <- unlist(values, use.names = FALSE)
    rows
  }

  call_user <- function(request) {
    setwd(home)
    setTimeLimit(elapsed = request$patience)  # in case simbench is no longer there to stop it
    given <- request$options
    if (name == "fit") {
      survey <- utils::read.csv(
        file.path(scratch, "survey.csv"), colClasses = request$classes, na.strings = "",
        check.names = FALSE, blank.lines.skip = FALSE, encoding = "UTF-8"
      )
      given <- c(list(quote(survey)), given)
    }
    set.seed(request$seed)
    made <- do.call(user_function, given)
    if (name == "fit") return(write_table(as_rows(made, "estimate", "What fit returns"), "estimates.csv"))
    if (!is.list(made) || is.data.frame(made) || !length(made) %in% 2:3) {
      stop("simulate must return list(survey = a data frame, truth = list(mu = 10)).", call. = FALSE)
    }
    parts <- c("survey", "truth", "held_out")[seq_along(made)]
    if (all(parts %in% names(made))) made <- made[parts]
    made[[2]] <- as_rows(made[[2]], "truth", "The truth")
    for (k in seq_along(parts)) write_table(made[[k]], paste0(parts[k], ".csv"))
  }

  load_script <- function() {
    attach(list(not_applicable = not_applicable), name = "simbench")
    set.seed(1)
    options(keep.source = TRUE)  # so that an error can name its line
    source(script, encoding = if (l10n_info()[["UTF-8"]]) "UTF-8" else getOption("encoding"))
    if (!exists(name, globalenv(), mode = "function", inherits = FALSE)) {
      stop("it defines no function ", name, ". Add ", name, " <- function(", if (name == "fit") "survey", ") {...}", call. = FALSE)
    }
    user_function <<- get(name, globalenv())
    home <<- getwd()
    # Loaded now, so that their versions are known before any stored fit is reused.
    for (package in unique(unlist(eapply(globalenv(), packages_in)))) requireNamespace(package, quietly = TRUE)
    reply("program", "R", as.character(getRversion()))
    defaults <- formals(user_function)
    for (argument in names(defaults)) {
      text <- paste(deparse(defaults[[argument]]), collapse = " ")
      reply("argument", argument, text)
    }
  }

  user_function <- NULL
  attempt(load_script())
  repeat {
    input <- file("stdin")
    line <- readLines(input, n = 1)
    close(input)
    if (!length(line)) break
    attempt(call_user(eval(str2lang(line))))
  }
  unlink(scratch, recursive = TRUE)
})
