'use strict'

const { once } = require('node:events')
const net = require('node:net')
const { HOST } = require('./client')

/** How much of what a client has sent is kept for `silence` to match. */
const KEPT_CHARACTERS = 10_000

/** One connection through the proxy. */
class Link {
  sent = ''
  /** It passes nothing on, and does not tell the client when the server closes. */
  isSilent = false
  /** It does not even tell the server when the client closes. */
  hasVanished = false
  /** The server's next answer drops it. */
  cutsAnswer = false

  constructor (client, upstream) {
    this.client = client
    this.upstream = upstream
    for (const socket of [client, upstream]) {
      socket.setNoDelay()
      socket.on('error', () => {})
    }
    client.on('close', () => {
      if (!this.hasVanished) this.cut()
    })
    upstream.on('close', () => {
      if (!this.isSilent) this.cut()
    })
    upstream.on('data', (chunk) => {
      if (this.cutsAnswer) this.cut()
      else if (!this.isSilent) client.write(chunk)
    })
  }

  cut () {
    this.client.destroy()
    this.upstream.destroy()
  }
}

/** A TCP proxy in front of a test's own server. New connections go to `proxy.server`. */
async function startProxy (t, server, url = server.url) {
  const links = new Set()

  /** Returns the `when` of the next cut if this chunk sets that off. */
  function takeCut (chunk) {
    const isDue = proxy.cuts[0]?.pattern.test(chunk)
    return isDue ? proxy.cuts.shift().when : undefined
  }

  function passOn (link, chunk) {
    link.sent = (link.sent + chunk).slice(-KEPT_CHARACTERS)
    const when = takeCut(chunk)
    if (when === 'before') return link.cut()
    if (when === 'after') link.cutsAnswer = true
    if (!link.isSilent) link.upstream.write(chunk)
    if (when === 'vanish') proxy.vanish()
  }

  const listener = net.createServer((client) => {
    const link = new Link(client, net.connect(proxy.server.port, HOST))
    link.isSilent = proxy.isSilent
    links.add(link)
    client.on('data', (chunk) => passOn(link, chunk))
    client.on('close', () => {
      if (!link.hasVanished) links.delete(link)
    })
  })
  t.teardown(() => { listener.close() })
  await once(listener.listen(0, HOST), 'listening')

  const proxy = {
    server,
    url: url.replace(`:${server.port}`, `:${listener.address().port}`),
    /** Whether new connections get no answer. */
    isSilent: false,
    /**
     * Each drops the next connection that sends `pattern`, either `'before'` or `'after'` the server gets it.
     * With `'vanish'`, the server gets it and the client then vanishes.
     */
    cuts: [],
    /** The open connections, or those that have sent `pattern`, stay open but pass nothing on, as behind a NAT. */
    silence (pattern = /^/) {
      for (const link of links) {
        if (pattern.test(link.sent)) link.isSilent = true
      }
    },
    /** As when the client's host is switched off: nothing more is sent or read, and the server sees no socket close. */
    vanish () {
      proxy.isSilent = true
      proxy.silence()
      for (const link of links) {
        link.hasVanished = true
        link.upstream.pause()
      }
      t.teardown(proxy.cutAll)
    },
    cutAll () {
      for (const link of links) link.cut()
    }
  }
  return proxy
}

module.exports = { startProxy }
