'use strict'

const { once } = require('node:events')
const net = require('node:net')
const { HOST } = require('./client')

/** A TCP proxy in front of a test's own server. New connections go to `proxy.server`. */
async function startProxy (t, server, url = server.url) {
  const links = new Set()
  const listener = net.createServer((client) => {
    const upstream = net.connect(proxy.server.port, HOST)
    const link = { upstream, sent: '', isSilent: proxy.isSilent, cut: () => [client, upstream].forEach((socket) => socket.destroy()) }
    links.add(link)
    for (const socket of [client, upstream]) socket.setNoDelay().on('error', () => {}).on('close', () => link.isSilent || link.cut())
    client.on('close', () => link.hasVanished || (links.delete(link) && link.cut())).on('data', (chunk) => {
      link.sent = (link.sent + chunk).slice(-10_000)
      const cut = proxy.cuts[0]?.pattern.test(chunk) && proxy.cuts.shift()
      if (cut?.when === 'before') return link.cut()
      if (cut?.when === 'vanish') {
        upstream.write(chunk)
        return proxy.vanish()
      }
      link.cutsAnswer ||= Boolean(cut)
      if (!link.isSilent) upstream.write(chunk)
    })
    upstream.on('data', (chunk) => link.cutsAnswer ? link.cut() : link.isSilent || client.write(chunk))
  }).listen(0, HOST)
  t.teardown(() => { listener.close() })
  await once(listener, 'listening')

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
    /** The open connections, or those that have sent `pattern`, pass nothing on from now on and stay open, as behind a NAT. */
    silence (pattern = /^/) { for (const link of links) link.isSilent ||= pattern.test(link.sent) },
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
    cutAll () { for (const link of links) link.cut() }
  }
  return proxy
}

module.exports = { startProxy }
